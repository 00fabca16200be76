"""The host side: validate, bucket, pad, run in chunks and label the results."""
