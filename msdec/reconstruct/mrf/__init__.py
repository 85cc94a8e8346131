"""The `mrf` method: a convex energy of the picture, and a few steps down it.

    E(x) = Σ_p −log Pr(z_p | x_p)  +  Σ_k Σ_p w_k(p) · huber_k((f_k ∗ x)(p))

The first sum is the paper's data term: how unlikely the received level z is, if the pixel is x. The second is the
prior: a weighted L1 norm of the responses of four 3×3 filters f. The weights w depend on the stream and not on x, so
the energy is convex. There are two priors. In the paper's, the filters are the differences of neighbours, and the
weights are γλμν (Eq. 26). In the fitted one, both come from `msdec train mrf`.

`params` and `prior` hold the constants as plain numbers, and never import torch. `field` turns them into
tensors, `terms` evaluates those, and `energy` and `descent` put the terms together.
"""
