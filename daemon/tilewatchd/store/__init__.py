"""The state folder: the ledger, and the files that it vouches for.

An observation is one file, called a piece, for each granule that touches the tile. A piece is named by its
content, and pieces are mosaicked as they are read, so the order of their arrival cannot matter. A recipe is
all that decides how a granule is decoded. Pieces are kept for each recipe until `tilewatch prune`, which is
why undoing a change needs no source.

The ledger has one writer. A file is written in scratch/, synced and renamed, and then one commit makes it
count. A new result does not wait for that commit to reach the disk, since it can be made again. What only the
ledger knows is also copied to plain files, from which `tilewatch recover` makes a lost one again.

Marks and samples are given beside the daemon, so each is a file among its tile's records. No stage reads
them: `queries/losses.py` joins marks to the account when it is asked.

A job checks whatever it reads. A work file has a checksum for each chunk, and any other file is held to its
digest. A job that meets damage stops before it has a result, and the planner then takes the file for missing.
Each worker keeps the pixels that it read last, which is safe because those files are named by their content.
"""
