"""From a file, or any kind of frame, to pandas columns of text and numbers. It knows no model."""
