"""What names a snapshot, a report or a fix."""

Key = tuple[str, int]
"""(user, epoch)"""
