<!-- A room whose only light comes from next door, through the gap of a door. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="192"/>

    <integrator type="$integrator"/>

    <sensor type="perspective" id="sensor">
        <float name="fov" value="68"/>
        <transform name="to_world">
            <lookat origin="-1.3, 1.45, 2.3" target="0.25, 0.95, -2" up="0, 1, 0"/>
        </transform>
        <sampler type="$sampler">
            <integer name="sample_count" value="$spp"/>
        </sampler>
        <film type="hdrfilm">
            <integer name="width" value="$resx"/>
            <integer name="height" value="$resy"/>
            <rfilter type="tent"/>
        </film>
    </sensor>

    <bsdf type="diffuse" id="plaster">
        <rgb name="reflectance" value="0.72, 0.7, 0.66"/>
    </bsdf>
    <bsdf type="diffuse" id="blue">
        <rgb name="reflectance" value="0.25, 0.42, 0.6"/>
    </bsdf>
    <bsdf type="diffuse" id="wood">
        <rgb name="reflectance" value="0.45, 0.22, 0.09"/>
    </bsdf>
    <bsdf type="diffuse" id="black">
        <rgb name="reflectance" value="0"/>
    </bsdf>
    <bsdf type="diffuse" id="tiles">
        <texture type="checkerboard" name="reflectance">
            <rgb name="color0" value="0.7, 0.66, 0.6"/>
            <rgb name="color1" value="0.3, 0.2, 0.16"/>
            <transform name="to_uv"><scale x="7" y="7"/></transform>
        </texture>
    </bsdf>
    <bsdf type="roughplastic" id="lacquer">
        <rgb name="diffuse_reflectance" value="0.65, 0.08, 0.05"/>
        <float name="alpha" value="0.05"/>
    </bsdf>
    <bsdf type="roughconductor" id="brass">
        <string name="material" value="Au"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.1"/>
    </bsdf>

    <shape type="rectangle" id="floor">
        <transform name="to_world">
            <scale value="3.25, 3.25, 1"/><rotate x="1" angle="-90"/><translate value="0, 0, -0.75"/>
        </transform>
        <ref id="tiles"/>
    </shape>
    <shape type="rectangle" id="ceiling">
        <transform name="to_world">
            <scale value="2, 3.25, 1"/><rotate x="1" angle="90"/><translate value="0, 2.6, -0.75"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="rectangle" id="left">
        <transform name="to_world">
            <scale value="3.25, 1.3, 1"/><rotate y="1" angle="90"/><translate value="-2, 1.3, -0.75"/>
        </transform>
        <ref id="blue"/>
    </shape>
    <shape type="rectangle" id="right">
        <transform name="to_world">
            <scale value="3.25, 1.3, 1"/><rotate y="1" angle="-90"/><translate value="2, 1.3, -0.75"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="rectangle" id="behind">
        <transform name="to_world">
            <scale value="2, 1.3, 1"/><rotate y="1" angle="180"/><translate value="0, 1.3, 2.5"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="rectangle" id="far">
        <transform name="to_world">
            <scale value="2, 1.3, 1"/><translate value="0, 1.3, -4"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="cube" id="wall-left">
        <transform name="to_world">
            <scale value="1.3, 1.3, 0.06"/><translate value="-0.7, 1.3, -2"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="cube" id="wall-right">
        <transform name="to_world">
            <scale value="0.25, 1.3, 0.06"/><translate value="1.75, 1.3, -2"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="cube" id="lintel">
        <transform name="to_world">
            <scale value="0.45, 0.3, 0.06"/><translate value="1.05, 2.3, -2"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="cube" id="door">
        <transform name="to_world">
            <scale value="0.45, 1, 0.02"/><rotate y="1" angle="-25"/><translate value="1.008, 1, -1.75"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="rectangle" id="lamp">
        <transform name="to_world">
            <scale value="0.3, 0.6, 1"/><translate value="0.9, 1.5, -3.9"/>
        </transform>
        <ref id="black"/>
        <emitter type="area"><rgb name="radiance" value="1100, 950, 750"/></emitter>
    </shape>
    <shape type="cube" id="table">
        <transform name="to_world">
            <scale value="0.75, 0.025, 0.4"/><translate value="-0.7, 0.725, -0.9"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="cube" id="leg-0">
        <transform name="to_world">
            <scale value="0.03, 0.35, 0.03"/><translate value="-1.38, 0.35, -1.23"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="cube" id="leg-1">
        <transform name="to_world">
            <scale value="0.03, 0.35, 0.03"/><translate value="-1.38, 0.35, -0.57"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="cube" id="leg-2">
        <transform name="to_world">
            <scale value="0.03, 0.35, 0.03"/><translate value="-0.02, 0.35, -1.23"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="cube" id="leg-3">
        <transform name="to_world">
            <scale value="0.03, 0.35, 0.03"/><translate value="-0.02, 0.35, -0.57"/>
        </transform>
        <ref id="wood"/>
    </shape>
    <shape type="sphere" id="red-ball">
        <point name="center" value="-1.1, 0.93, -0.9"/>
        <float name="radius" value="0.18"/>
        <ref id="lacquer"/>
    </shape>
    <shape type="sphere" id="brass-ball">
        <point name="center" value="-0.3, 0.91, -0.85"/>
        <float name="radius" value="0.16"/>
        <ref id="brass"/>
    </shape>
    <shape type="cube" id="block">
        <transform name="to_world">
            <scale value="0.1"/><rotate y="1" angle="30"/><translate value="-0.7, 0.85, -1"/>
        </transform>
        <ref id="plaster"/>
    </shape>
    <shape type="cube" id="crate">
        <transform name="to_world">
            <scale value="0.25"/><rotate y="1" angle="15"/><translate value="1.2, 0.25, -0.2"/>
        </transform>
        <ref id="blue"/>
    </shape>
</scene>
