"""Changing an index without training it again. Each edit is all or nothing."""
