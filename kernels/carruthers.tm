KPL/MK

Put the spacecraft's SPK files in this folder and list them below, oldest first.
Then pass --kernels kernels/carruthers.tm. Paths are relative to this file.
Leap seconds, the planets and the GSE frame come with the package.

\begindata

KERNELS_TO_LOAD = ( 'carruthers.bsp' )

\begintext
