"""Case files: from the text that people write to the objects that run."""
