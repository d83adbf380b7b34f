"""What every layer needs: errors, files, tables, threads and compilation."""
