from jaxbeta import cubic, densities, special
