"""The papers for one pack: balance, GRA, SOH, circuit, copula, energy and life."""
