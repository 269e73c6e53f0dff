** A cantilever of four quadratic beam elements, 2 m long, with a load at its tip.
** CalculiX reads only 20 characters of a number, hence the formats.
*NODE, NSET=NODES
1, 0.00, 0, 0
2, 0.25, 0, 0
3, 0.50, 0, 0
4, 0.75, 0, 0
5, 1.00, 0, 0
6, 1.25, 0, 0
7, 1.50, 0, 0
8, 1.75, 0, 0
9, 2.00, 0, 0
*NSET, NSET=TIP
9
*ELEMENT, TYPE=B32R, ELSET=BEAM
1, 1, 2, 3
2, 3, 4, 5
3, 5, 6, 7
4, 7, 8, 9
*MATERIAL, NAME=STEEL
*ELASTIC
{modulus:.12e}, 0.0
*BEAM SECTION, ELSET=BEAM, MATERIAL=STEEL, SECTION=RECT
{width:.12e}, {height:.12e}
0, 1, 0
*BOUNDARY
1, 1, 6
*STEP
*STATIC
*CLOAD
9, 3, {load:.12e}
*NODE PRINT, NSET=TIP
U
*END STEP
