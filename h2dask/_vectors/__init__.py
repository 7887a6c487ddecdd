"""Arrays with a row for each point, partitioned by subdomain, on any scheduler."""
