"""The resumable runner that encodes or decodes a folder. Nothing here loads torch on import."""
