<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up receptor. The measurements are simulated, with k_on = 0.8, k_off = 0.3, k_loss = 0.25,
     scale = 20 and noise of 0.2. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model id="model">
<listOfCompartments>
<compartment id="cell" size="1" spatialDimensions="3" constant="true"/>
</listOfCompartments>
<listOfSpecies>
<species id="receptor" compartment="cell" initialConcentration="1" constant="false" hasOnlySubstanceUnits="false" boundaryCondition="false"/>
<species id="active" compartment="cell" initialConcentration="0" constant="false" hasOnlySubstanceUnits="false" boundaryCondition="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="k_on" value="1" constant="true"/>
<parameter id="k_off" value="1" constant="true"/>
<parameter id="k_loss" value="1" constant="true"/>
<parameter id="k_made" value="0.1" constant="true"/>
<parameter id="ligand" value="0" constant="true"/>
</listOfParameters>
<listOfReactions>
<reaction id="binding" reversible="false">
<listOfReactants>
<speciesReference species="receptor" stoichiometry="1" constant="true"/>
</listOfReactants>
<listOfProducts>
<speciesReference species="active" stoichiometry="1" constant="true"/>
</listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci> cell </ci><apply><minus/><apply><times/><ci> k_on </ci><ci> ligand </ci><ci> receptor </ci></apply><apply><times/><ci> k_off </ci><ci> active </ci></apply></apply></apply></math></kineticLaw>
</reaction>
<reaction id="loss" reversible="false">
<listOfReactants>
<speciesReference species="active" stoichiometry="1" constant="true"/>
</listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci> cell </ci><ci> k_loss </ci><ci> active </ci></apply></math></kineticLaw>
</reaction>
<reaction id="turnover" reversible="false">
<listOfProducts>
<speciesReference species="receptor" stoichiometry="1" constant="true"/>
</listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci> cell </ci><ci> k_made </ci><apply><minus/><cn type="integer"> 1 </cn><ci> receptor </ci></apply></apply></math></kineticLaw>
</reaction>
</listOfReactions>
</model>
</sbml>
