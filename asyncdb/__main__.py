"""`python -m asyncdb`."""

from asyncdb._cli import main

if __name__ == "__main__":
    main()
