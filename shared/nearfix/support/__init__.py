"""What any program needs: wording for messages, safe writing of files, and worker processes."""
