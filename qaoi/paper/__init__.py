"""The results of "Query Age of Information: Freshness in Pull-Based Communication", redrawn."""
