"""`python -m dcopt_bc`."""

from dcopt_bc.cli import main

if __name__ == "__main__":
    main()
