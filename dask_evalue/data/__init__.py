"""What users bring, turned into lazy blocks of rows."""
