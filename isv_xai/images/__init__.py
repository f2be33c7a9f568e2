"""A picture's stages, in order: read, frame, divide, hide."""
