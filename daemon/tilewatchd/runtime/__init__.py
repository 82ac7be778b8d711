"""The running daemon: its loop, its workers or cluster, its signals, systemd and the log."""
