"""The controller: it plans in cycles, and carries out steps as DRAMigrations."""
