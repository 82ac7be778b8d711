"""The state folder: the ledger, and the files that it vouches for."""
