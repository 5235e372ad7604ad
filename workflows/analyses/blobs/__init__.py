"""`--analysis blobs`: activation blobs."""
