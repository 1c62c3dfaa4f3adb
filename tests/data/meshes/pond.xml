<?xml version="1.0" encoding="UTF-8"?>
<dolfin xmlns:dolfin="http://fenicsproject.org">
  <mesh celltype="triangle" dim="2">
    <vertices size="8">
      <vertex index="0" x="0" y="0"/>
      <vertex index="1" x="3.5" y="0"/>
      <vertex index="2" x="3.5" y="3"/>
      <vertex index="3" x="0" y="3"/>
      <vertex index="4" x="1" y="1"/>
      <vertex index="5" x="2" y="1"/>
      <vertex index="6" x="2" y="2"/>
      <vertex index="7" x="1" y="2"/>
    </vertices>
    <cells size="8">
      <triangle index="0" v0="0" v1="1" v2="5"/>
      <triangle index="1" v0="0" v1="5" v2="4"/>
      <triangle index="2" v0="1" v1="2" v2="6"/>
      <triangle index="3" v0="1" v1="6" v2="5"/>
      <triangle index="4" v0="2" v1="3" v2="7"/>
      <triangle index="5" v0="2" v1="7" v2="6"/>
      <triangle index="6" v0="3" v1="0" v2="4"/>
      <triangle index="7" v0="3" v1="4" v2="7"/>
    </cells>
    <domains>
      <mesh_value_collection type="uint" dim="1" size="1">
        <value cell_index="6" local_entity="2" value="1"/>
      </mesh_value_collection>
      <mesh_value_collection type="uint" dim="2" size="2">
        <value cell_index="6" local_entity="0" value="9"/>
        <value cell_index="7" local_entity="0" value="9"/>
      </mesh_value_collection>
    </domains>
  </mesh>
</dolfin>
