"""Where work runs: shards, pools, recovery and checkpoints. It knows no problem."""
