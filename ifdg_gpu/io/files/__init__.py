"""Files and folders, on disk or in a bucket: finding, claiming and safely writing them."""
