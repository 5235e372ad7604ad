"""The three models of Kim, Smyth and Stern (2010) as published: mixtures of experts."""
