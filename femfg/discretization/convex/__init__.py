"""A convex game as a saddle point, after Benamou and Brenier.

With the flux m = q (u + α) and the outflow w ≥ 0 at the exits, the cost J(q, m, w) is convex and
the Fokker–Planck equation is linear. So the optimum is the saddle point of the Lagrangian, here
without discount,

    J − ∫∫ q (∂φ/∂t + ∇·(D∇φ) − decay × φ) + m·∇φ + source × φ dx dt + ∫∫ w φ ds dt + [∫ φ q dx].

φ lies in the element space at the time levels. q, m and w are values at the quadrature points of
each step's middle, so that 0 ≤ q ≤ cap is a bound on numbers. No term couples two populations, so
each has a saddle point of its own.
"""
