import mdsl
from tests.support import saved

CORE = """NAME
ROWS
 N cost
 L "my cap"
 L have
COLUMNS
 order cost -1 "my cap" 1
 order have -1
 sold cost -2 have 1
RHS
 rhs "my cap" 5
ENDATA
"""
TIME = 'TIME\nPERIODS\n order "my cap" first\n sold have second\nENDATA\n'
STOCH = "STOCH\nINDEP DISCRETE\n rhs have 0 second 0.5\n rhs have 1 second 0.5\nENDATA\n"


def test_a_row_whose_name_has_a_blank_has_a_shadow_price(tmp_path):
    core, *_ = [saved(tmp_path, *own) for own in ((CORE, "p.cor"), (TIME, "p.tim"), (STOCH, "p.sto"))]
    assert mdsl.load(core).solve().shadow_prices["my cap"].price == -3
