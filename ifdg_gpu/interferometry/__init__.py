"""From continuous records to virtual shot gathers."""
