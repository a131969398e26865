"""`python -m dcopt`."""

from dcopt.cli import main

if __name__ == "__main__":
    main()
