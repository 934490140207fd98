"""The command line of a program that runs some or all of its sections."""


def parse_sections(parser, names):
    """Return the arguments of `parser`, with the positional `sections`, each of which must be in `names`."""
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(names)}; all by default")
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in names:
            parser.error(f"there is no section {name!r}; choose from {', '.join(names)}")
    return arguments
