"""What every layer needs: tables as people save them, atomic writes, argument checks, threads."""
