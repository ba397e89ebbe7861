"""A seeded run of faults on real servers, which must end as the undisturbed run does."""
