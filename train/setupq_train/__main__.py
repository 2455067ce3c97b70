"""`python -m setupq_train` is the `setupq` command."""

from setupq_train.cli import main

if __name__ == "__main__":
    main()
