"""A convex game as a saddle point, after Benamou and Brenier.

With the flux m = q (u + α), the cost J(q, m) is convex and the forward equation is linear. So the
optimum is the saddle point of the Lagrangian, here without discount,

    J(q, m) − ∫∫ q (∂φ/∂t + DΔφ) + m·∇φ + source × φ dx dt + ∫ φ(T) q(T) − φ(0) q(0) dx.

φ lies in the element space at the time levels, with Δ = −M⁻¹K. q and m are values at the
quadrature points of each step's middle, so that 0 ≤ q ≤ cap is a bound on numbers.
"""
