"""Readers that stream row ranges, atomic writers and stored formats."""
