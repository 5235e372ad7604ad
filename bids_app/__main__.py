"""`python -m boldscout.bids_app` is the `boldscout` command."""

import sys

from boldscout.bids_app.main import main

if __name__ == "__main__":
    sys.exit(main())
