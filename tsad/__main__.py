"""`python -m tsad` is the `tsad` command."""

from tsad.cli import main

if __name__ == "__main__":
    main()
