"""All that uses Ray. Only `cluster` may be imported by a job that stays in its own process."""
