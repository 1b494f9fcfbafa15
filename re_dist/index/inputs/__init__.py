"""The rows that go into an index, and the queries that are sent to it."""
