"""The methods that a study can apply, in the order in which it shows them."""

PAPER_METHODS = ("basic", "centered", "cv1", "cv2", "cv3", "cv4", "cv5")
OWN_METHODS = ("auto", "surrogate")
METHODS = PAPER_METHODS + OWN_METHODS
CEILING = "ceiling"  # not a method, but summarised like one
