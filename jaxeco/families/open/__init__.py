"""Open populations: marked animals that survive, die, move and enter."""

FAMILIES = {
    "cjs": "cjs.family.CJS",
    "recovery": "recovery.family.Recovery",
    "jolly_seber": "jolly_seber.family.JollySeber",
}
