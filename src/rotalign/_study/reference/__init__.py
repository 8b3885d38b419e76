"""An atlas summed up as labelled prototypes, from which new samples are labelled."""
