"""Fields that come from files and arrays."""
