"""Speed, memory and compression beside a peer. Run each on a quiet machine."""
