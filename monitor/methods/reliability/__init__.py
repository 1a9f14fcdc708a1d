"""Which instruments have failed, and how often they do (Tamhane, Iordache and Mah, 1988)."""
