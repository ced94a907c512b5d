"""The family and link that a user asks for, and which outcomes they allow.

The mathematics of each is in `estimators.glm.families`.
"""

from dataclasses import dataclass

from ..arrays import Floats, Mask
from ..errors import InputError
from ..messages import setting

_LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit")}
"""The links that a family takes, with its default first. Any other family takes only "log"."""
_POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}
"""The power p in each family's variance, which is proportional to meanᵖ. Tweedie's is a default."""


@dataclass(frozen=True)
class Family:
    """A model's distribution and link, by their names. The default is least squares."""

    name: str = "gaussian"
    link: str = "identity"
    power: float = 0.0
    """With the log link, the variance is proportional to the mean to this power."""

    @classmethod
    def of(cls, name: str, link: str | None, power: float | None) -> "Family":
        """Fill in the family's default link and power, and refuse any that it cannot take."""
        links = _LINKS.get(name, ("log",))
        if link not in (None, *links):
            other = next((each for each in _LINKS if link in _LINKS[each]), "poisson")
            raise InputError(
                f"The {name} family takes the link {' or '.join(links)}; got {link}. "
                "That link goes with another family, as in " + setting("family", other) + "."
            )
        if power is not None and name != "tweedie":
            tweedie = setting("family", "tweedie")
            raise InputError("power belongs to " + tweedie + ". Pass that too, or leave it out.")
        return cls(name, link or links[0], power or _POWERS.get(name, 0.0))

    @property
    def is_linear(self) -> bool:
        """Whether the model is least squares, and not a GLM."""
        return self.link == "identity"

    @property
    def allowed(self) -> str:
        """The outcomes that a GLM of this family allows, in words."""
        return {"binomial": "from 0 to 1", "gamma": "positive"}.get(self.name, "zero or positive")

    def is_outside(self, y: Floats) -> Mask:
        """Mark the outcomes that a GLM of this family does not allow."""
        if self.name == "binomial":
            return (y < 0) | (y > 1)
        return y <= 0 if self.name == "gamma" else y < 0
