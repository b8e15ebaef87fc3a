"""What people type: tables of stations and of quantities, and settings in TOML."""
