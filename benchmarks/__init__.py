"""The programs that measure stratci for the manual. The Makefile has a target for each subpackage."""
