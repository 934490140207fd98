"""The search for the minimum ratio of arm totals that a test keeps."""
