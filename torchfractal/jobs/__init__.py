"""Converting a folder: what to do, who does it, and what was done. Nothing here loads torch on import."""
