"""What every layer needs: atomic writes, argument checks, locks and threads."""
