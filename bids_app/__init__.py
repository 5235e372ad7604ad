"""The command line: flags become one frozen Settings, which runs and gives an exit code."""
