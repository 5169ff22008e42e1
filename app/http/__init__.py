"""What every route shares: errors, paging, authentication, logs and the OpenAPI document."""
