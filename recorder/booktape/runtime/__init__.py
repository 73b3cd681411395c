"""What every command needs: logs, progress, worker processes and units."""
