"""What a planner gets from the library, measured beside what they would otherwise put together."""
