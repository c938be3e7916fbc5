"""Views: what agents observe, made from their senses and from exchanges on the channel."""
