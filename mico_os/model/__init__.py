"""What serving needs: router, assigner, shard selection and the saved format."""
