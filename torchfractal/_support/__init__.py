"""What every layer may use: errors, progress bars, safe writes. Nothing here imports torch."""
